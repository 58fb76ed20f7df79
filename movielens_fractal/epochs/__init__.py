"""Which rows an epoch has, and in which batch. Both back ends take it from here."""
