"""What is regressed at each step."""
