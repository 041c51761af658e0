"""Our receiver in the place of Sionna's; needs the ``sionna`` extra."""
