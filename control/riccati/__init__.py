"""The large Riccati equation, and the LQR gain that it gives."""
