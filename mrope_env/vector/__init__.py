"""Many worlds at once, and the Gymnasium environments over them."""
