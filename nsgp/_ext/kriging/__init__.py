"""Local kriging: the blocks of space, and the observations that serve each."""
