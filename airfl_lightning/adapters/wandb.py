"""What we need of W&B that it does not offer in public."""


def has_credentials(base_url: str) -> bool:
    """Whether W&B finds a key for this server, without ever prompting for one."""
    from wandb.sdk.lib.wbauth import authenticate_session

    # W&B's own search: `wandb login` files a server's key under its port, which other readers of .netrc drop.
    return bool(authenticate_session(host=base_url, source="airfl", prompt=False, update_session=False))
