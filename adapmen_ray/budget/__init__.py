"""The budget grants queries and labels at their pace, and keeps their ledger. No budget is one that grants all."""
