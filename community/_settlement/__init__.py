"""Bills what the meters show was really delivered, against the signed schedule."""
