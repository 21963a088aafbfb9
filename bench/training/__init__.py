"""Training under noise, beside evosax."""
