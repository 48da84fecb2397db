"""DuckDB SQL, a file per sample."""
