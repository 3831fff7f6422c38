"""What a table's cells obey beyond their types: bounds, exact relations and skip patterns."""
