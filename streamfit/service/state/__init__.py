"""The state folder, and figures on how current the saved state is."""
