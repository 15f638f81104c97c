"""The machine that a fit runs on: its cores, threads, worker processes and progress bars."""
