from fastapi import APIRouter

from thinkwatt.api.route import Route

router = APIRouter(route_class=Route)
