"""`minimize`: iterative, for any smooth objective."""
