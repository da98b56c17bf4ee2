"""Finding y and the active set. contract.py states the job, and each folder is a way to do it."""
