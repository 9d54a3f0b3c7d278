"""A small Arrow codec for the profile that docs/contract.md defines."""
