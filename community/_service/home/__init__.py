"""What passes between a member and the devices of its home."""
