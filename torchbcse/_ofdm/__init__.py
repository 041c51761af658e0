"""The receiver for whole OFDM slots."""
