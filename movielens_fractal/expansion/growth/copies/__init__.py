"""Growing by copies: each user is a copy of one source user, with their whole history."""
