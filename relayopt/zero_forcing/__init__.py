"""The paper's methods: SMCs, groups of them, and power over the groups."""
