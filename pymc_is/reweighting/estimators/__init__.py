"""Estimators of each unit's likelihood from a bank, with their control variates and errors."""
