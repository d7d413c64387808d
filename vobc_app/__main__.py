from overlay_common.scripts import vobc_app

vobc_app()
