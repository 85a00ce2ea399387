"""The running node, which joins the other layers."""
