-- Wireshark dissector for the clear headers of railoverlay's frames, and of the trackside chain's.
-- The layouts are in docs/reference/protocol.md and docs/guide/relays.md, and docs/operate/observe.md tells how to use it.
-- It does no bit operations, which differ between the Lua versions that Wireshark has had.

local overlay = Proto("railoverlay", "Rail Overlay")
local chain = Proto("railchain", "Rail Overlay Chain")

local VERSION = 1
local ASIDE = 0x8000
local MAC_BYTES, TAG_BYTES, KEY_BYTES, TIMING_BYTES = 16, 16, 32, 15
local CHAIN_HEADER_BYTES = 38
local REST = -1 -- the size of the one field that takes what the others leave

local KINDS = {
    [1] = "Key Discover", [2] = "Key Hello", [3] = "Hint", [4] = "Cookie",
    [5] = "Certificate request", [6] = "Certificate",
    [8] = "Discover", [9] = "Hello", [10] = "Data", [11] = "Path Goodbye", [12] = "Node Goodbye",
}
local DIRECTIONS = { [1] = "left", [2] = "right", [3] = "both" }

local f = {
    version = ProtoField.uint8("railoverlay.version", "Version", base.DEC, nil, 0xF0),
    kind = ProtoField.uint8("railoverlay.kind", "Kind", base.DEC, KINDS, 0x0F),
    session = ProtoField.uint32("railoverlay.session", "Session id", base.HEX),
    aside = ProtoField.bool("railoverlay.aside", "Tests an address or a size", 16, nil, ASIDE),
    path = ProtoField.uint16("railoverlay.path", "Path id", base.DEC, nil, ASIDE - 1),
    counter = ProtoField.uint32("railoverlay.counter", "Counter"),
    encrypted = ProtoField.bytes("railoverlay.encrypted", "Encrypted"),
    tag = ProtoField.bytes("railoverlay.tag", "Tag"),
    ephemeral = ProtoField.bytes("railoverlay.ephemeral", "Ephemeral key"),
    mac = ProtoField.bytes("railoverlay.mac", "Mac"),
    cookie_mac = ProtoField.bytes("railoverlay.cookie_mac", "Cookie mac"),
    cookie = ProtoField.bytes("railoverlay.cookie", "Cookie"),
    padding = ProtoField.bytes("railoverlay.padding", "Padding"),
    certificate = ProtoField.bytes("railoverlay.certificate", "Certificate"),
}
local c = {
    version = ProtoField.uint8("railchain.version", "Version"),
    direction = ProtoField.uint8("railchain.direction", "Direction", base.DEC, DIRECTIONS),
    epoch = ProtoField.uint32("railchain.epoch", "Epoch of the hop key"),
    origin = ProtoField.bytes("railchain.origin", "Origin"),
    run = ProtoField.bytes("railchain.run", "Run"),
    counter = ProtoField.uint64("railchain.counter", "Counter"),
    destination = ProtoField.bytes("railchain.destination", "Destination"),
    tag = ProtoField.bytes("railchain.tag", "Tag"),
}
overlay.fields, chain.fields = f, c

local malformed = ProtoExpert.new("railoverlay.malformed", "Wrong length for this kind of frame",
    expert.group.MALFORMED, expert.severity.ERROR)
local unknown = ProtoExpert.new("railoverlay.unknown", "Unknown version or kind",
    expert.group.UNDECODED, expert.severity.WARN)
overlay.experts = { malformed, unknown }

-- What follows the first byte: a field, its size, and for REST its least size.
local SEALED = {
    { f.session, 4 }, { f.aside, 2, shared = true }, { f.path, 2 }, { f.counter, 4 },
    { f.encrypted, REST, TIMING_BYTES }, { f.tag, TAG_BYTES },
}
local LAYOUTS = {
    [1] = {
        { f.ephemeral, KEY_BYTES }, { f.encrypted, REST, KEY_BYTES + 2 * TAG_BYTES },
        { f.mac, MAC_BYTES }, { f.cookie_mac, MAC_BYTES },
    },
    [2] = { { f.session, 4 }, { f.ephemeral, KEY_BYTES }, { f.encrypted, REST, TAG_BYTES } },
    [3] = { { f.session, 4 } },
    [4] = { { f.mac, MAC_BYTES }, { f.cookie, MAC_BYTES } },
    [5] = { { f.padding, 500 }, { f.mac, MAC_BYTES } },
    [6] = { { f.certificate, REST, 1 } },
    [8] = SEALED, [9] = SEALED, [10] = SEALED, [11] = SEALED, [12] = SEALED,
}
local CHAIN = {
    { c.direction, 1 }, { c.epoch, 4 }, { c.origin, 8 }, { c.run, 8 }, { c.counter, 8 },
    { c.destination, 8 }, { nil, REST, 1 }, { c.tag, TAG_BYTES },
}

-- The size of the REST field, or nil if a frame of this length cannot have this layout.
local function rest_bytes(layout, length)
    local left, least = length - 1, nil
    for _, part in ipairs(layout) do
        if part[2] == REST then
            least = part[3]
        elseif not part.shared then
            left = left - part[2]
        end
    end
    if (least and left >= least) or (not least and left == 0) then return left end
end

-- Adds the fields that the capture holds whole: a snap length may have cut the rest off.
local function add_fields(tvb, tree, layout, rest)
    local offset = 1
    for _, part in ipairs(layout) do
        local size = part[2] == REST and rest or part[2]
        if part[1] and offset + size <= tvb:len() then tree:add(part[1], tvb(offset, size)) end
        if not part.shared then offset = offset + size end
    end
end

-- Returns the text for the Info column. `length` is the frame's on the wire.
local function dissect_frame(tvb, length, root)
    local tree = root:add(overlay, tvb())
    local first = tvb(0, 1):uint()
    local kind = first % 16
    tree:add(f.version, tvb(0, 1))
    local layout = first - kind == VERSION * 16 and LAYOUTS[kind]
    if not layout then
        tree:add_proto_expert_info(unknown)
        return string.format("Unknown frame 0x%02x", first)
    end
    tree:add(f.kind, tvb(0, 1))
    local info, rest = KINDS[kind], rest_bytes(layout, length)
    if not rest then
        tree:add_proto_expert_info(malformed)
        return info .. " [malformed]"
    end
    add_fields(tvb, tree, layout, rest)
    if layout[1][1] == f.session and tvb:len() >= 5 then
        info = info .. " session=0x" .. tvb(1, 4):bytes():tohex(true)
    end
    if layout == SEALED and tvb:len() >= 11 then
        local path = tvb(5, 2):uint()
        info = string.format("%s path=%d counter=%.0f%s", info, path % ASIDE, tvb(7, 4):uint(),
            path >= ASIDE and " (test)" or "")
    end
    tree:append_text(", " .. info)
    return info
end

-- Returns 0 if this is no frame of the chain.
local function dissect_chain(tvb, pinfo, root)
    local rest = rest_bytes(CHAIN, tvb:reported_len())
    if not rest or tvb:len() <= CHAIN_HEADER_BYTES or tvb(0, 1):uint() ~= VERSION then return 0 end
    local tree = root:add(chain, tvb())
    tree:add(c.version, tvb(0, 1))
    add_fields(tvb, tree, CHAIN, rest)
    local inner = tvb(CHAIN_HEADER_BYTES, math.min(rest, tvb:len() - CHAIN_HEADER_BYTES)):tvb()
    pinfo.cols.protocol = "RailChain"
    pinfo.cols.info = string.format("Chain %s #%s: %s", DIRECTIONS[tvb(1, 1):uint()] or "?",
        tostring(tvb(22, 8):uint64()), dissect_frame(inner, rest, root))
    return tvb:len()
end

-- The first byte tells the two apart, so one list of ports and one "Decode As" serve both.
function overlay.dissector(tvb, pinfo, root)
    if tvb:len() == 0 then return 0 end
    if dissect_chain(tvb, pinfo, root) == 0 then
        pinfo.cols.protocol = "RailOverlay"
        pinfo.cols.info = dissect_frame(tvb, tvb:reported_len(), root)
    end
    return tvb:len()
end

local udp = DissectorTable.get("udp.port")
local ports = "47001-47002,47010,47100-47199"
overlay.prefs.ports = Pref.range("UDP ports", ports, "The ports of listeners and chains", 65535)
udp:add(ports, overlay)

function overlay.prefs_changed()
    if ports ~= "" then udp:remove(ports, overlay) end
    ports = tostring(overlay.prefs.ports)
    if ports ~= "" then udp:add(ports, overlay) end
end
