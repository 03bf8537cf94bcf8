"""What molecules are: their substances, their real masses and the lengths that they should have."""
