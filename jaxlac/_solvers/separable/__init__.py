"""`solve`: exact, for a sum of costs of one coordinate each."""
