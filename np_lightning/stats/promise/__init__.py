"""What is asked for and what is given: a `Risk`, a `Goal`, a rule's `Choice`, and its `Guarantee`."""
