from overlay_common.scripts import server_app

server_app()
