"""The released names of what is now in `link`."""

from thinkwatt_client.gateway.link import SiteDown, Ticket
from thinkwatt_client.gateway.link import SiteLink as Desk

__all__ = ["Desk", "SiteDown", "Ticket"]
