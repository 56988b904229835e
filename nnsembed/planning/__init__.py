"""The protocol that methods follow, and the choice among them. No method is named here."""
