"""Lightning modules, one for each way of fitting, and what runs them."""
