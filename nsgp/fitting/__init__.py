"""Running either engine to a `Result`, the warnings that follow it, and its file."""
