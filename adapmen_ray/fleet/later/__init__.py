"""Under `ask=later` the student drives on, and the states that it chose are answered behind it."""
