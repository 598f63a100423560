"""Runs Home Assistant with its MQTT integration: `python home_assistant.py FOLDER MQTT_PORT HTTP_PORT`.

It takes Home Assistant's own Python. Each line that comes in is a call of a service as JSON, or null. It is
answered with the states of all entities.
"""

import asyncio
import json
import sys
from pathlib import Path
from types import MappingProxyType

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.auth import auth_manager_from_config
from homeassistant.setup import async_setup_component


async def main(folder, mqtt_port, http_port):
    Path(folder, "configuration.yaml").write_text("{}")
    hass = core.HomeAssistant(folder)
    loader.async_setup(hass)
    hass.config.skip_pip, hass.config_entries = True, config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth_manager_from_config(hass, [], [])
    web = {"http": {"server_host": ["127.0.0.1"], "server_port": int(http_port)}}
    assert await async_setup_component(hass, "http", web)
    hass.set_state(core.CoreState.running)
    broker = {"broker": "127.0.0.1", "port": int(mqtt_port), "username": "ann", "password": "secret"}
    unset = {"discovery_keys": MappingProxyType({}), "options": {}, "subentries_data": (), "unique_id": None}
    entry = config_entries.ConfigEntry(
        domain="mqtt", title="broker", data=broker, source="user", version=2, minor_version=1, **unset
    )
    await hass.config_entries.async_add(entry)
    assert entry.state is config_entries.ConfigEntryState.LOADED
    while line := await asyncio.to_thread(sys.stdin.readline):
        if call := json.loads(line):
            await hass.services.async_call(*call, blocking=True)
        print(json.dumps({state.entity_id: state.state for state in hass.states.async_all()}), flush=True)
    await hass.async_stop(force=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
