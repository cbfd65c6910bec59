"""From molecules to pairs: chance, the test, the registration and the partners' law."""
