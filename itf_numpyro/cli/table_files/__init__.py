"""Tables as people save them: a file's rows of text, its header, and each column's meaning."""
