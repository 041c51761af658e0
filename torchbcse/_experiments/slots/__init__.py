"""Coded OFDM slots on the runner. Only ``summary`` loads without Sionna."""
