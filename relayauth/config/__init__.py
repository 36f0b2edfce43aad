"""Files to frozen, validated settings; errors with file and line."""
