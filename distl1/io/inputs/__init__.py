"""What an input is, whatever its format: its numbers, their encoding, its shape and its labels."""
