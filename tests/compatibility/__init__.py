"""Today's code against what each release stored, printed and says on the wire."""
