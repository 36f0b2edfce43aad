"""What people held in a period and never needed, found by deciding their calls again."""
