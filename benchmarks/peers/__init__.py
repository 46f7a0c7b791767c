"""The methods that torch-fbsde is compared with."""
