"""The paper's statistics `A`, in a dense and a sparse layout."""
