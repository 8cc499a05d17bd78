"""What a fitted population says of each unit, and of counterfactuals."""
