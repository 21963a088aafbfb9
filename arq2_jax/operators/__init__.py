"""Array functions shared by all methods. Internal: names here may change in any release."""
