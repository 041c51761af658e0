"""What every real radio does to a signal, and how it is estimated. Both receivers are built on it."""
