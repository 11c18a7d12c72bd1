"""Scripts that fetch and prepare data. Run them from the checkout: ``python -m data_recipes.NAME``."""
