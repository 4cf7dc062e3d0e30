"""How weights move. Each rule is an optax transformation."""
