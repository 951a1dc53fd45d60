"""What the slotted kinds of model share."""
