"""The HTML report: what is compared, what that means, and how it is drawn."""
