"""What a problem is: the set, the cost's contract, the result and the error messages."""
