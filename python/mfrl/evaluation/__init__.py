"""What a policy really costs."""
