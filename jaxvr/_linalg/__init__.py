"""Linear algebra of finite chains and of regression."""
