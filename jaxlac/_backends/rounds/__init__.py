"""The sweep's rounds driven from JAX, for any cost, on the passes that a back end lends."""
