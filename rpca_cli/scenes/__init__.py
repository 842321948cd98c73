"""Generated scenes whose true masks and backgrounds are known."""
