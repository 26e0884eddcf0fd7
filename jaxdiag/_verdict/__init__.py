"""Judge draws by a criterion."""
