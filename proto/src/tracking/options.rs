//! The arguments of CLIENT TRACKING.

use crate::number::parse_integer;
use crate::resp::Request;

pub const NO_SUCH_TARGET: &str = "ERR The client ID you want redirect to does not exist";
pub(super) const CACHING_WITHOUT_TRACKING: &str =
    "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled";
const SYNTAX: &str = "ERR syntax error";
const ADVICE: &str = "before disabling tracking for this client, and then re-enabling it with a different mode.";
/// Each is compared with all the others, and with every key that changes.
const MOST_PREFIXES: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    Plain,
    OptIn,
    OptOut,
    Broadcast,
}

#[derive(Default)]
pub struct Options {
    /// The CLIENT ID of the connection that gets the invalidations.
    pub redirect: Option<u64>,
    pub(super) mode: Mode,
    pub(super) no_loop: bool,
    pub(super) prefixes: Vec<Vec<u8>>,
}

impl Options {
    /// `None` is OFF. The error is the reply.
    pub fn parse(request: &Request) -> Result<Option<Self>, &'static str> {
        let (mut options, mut modes, mut words) = (Self::default(), Vec::new(), request.args().skip(3));
        while let Some(word) = words.next() {
            match &word.to_ascii_lowercase()[..] {
                b"bcast" => modes.push(Mode::Broadcast),
                b"optin" => modes.push(Mode::OptIn),
                b"optout" => modes.push(Mode::OptOut),
                b"noloop" => options.no_loop = true,
                b"prefix" => options.prefixes.push(words.next().ok_or(SYNTAX)?.into()),
                b"redirect" if options.redirect.is_some() => {
                    return Err("ERR A client can only redirect to a single other client");
                }
                b"redirect" => {
                    let id = parse_integer(words.next().ok_or(SYNTAX)?);
                    options.redirect = Some(id.ok_or("ERR value is not an integer or out of range")? as u64);
                }
                _ => return Err(SYNTAX),
            }
        }
        options.mode = modes.first().copied().unwrap_or_default();
        let (is_broadcast, is_mixed) = (modes.contains(&Mode::Broadcast), modes.iter().any(|&it| it != options.mode));
        match () {
            () if request.arg_is(2, "off") => Ok(None),
            () if !request.arg_is(2, "on") => Err(SYNTAX),
            () if !is_broadcast && !options.prefixes.is_empty() => {
                Err("ERR PREFIX option requires BCAST mode to be enabled")
            }
            () if is_mixed && is_broadcast => Err("ERR OPTIN and OPTOUT are not compatible with BCAST"),
            () if is_mixed => Err("ERR You can't specify both OPTIN mode and OPTOUT mode"),
            () => Ok(Some(options)),
        }
    }

    /// Checks that these options can take over from a client's earlier ones, whose prefixes they inherit.
    pub(super) fn follow(&mut self, earlier: Option<&Self>) -> Result<(), Vec<u8>> {
        let known = earlier.map_or(&[][..], |earlier| &earlier.prefixes);
        match (earlier.map_or(self.mode, |earlier| earlier.mode), self.mode) {
            (old, new) if (old == Mode::Broadcast) != (new == Mode::Broadcast) => {
                return Err(format!("ERR You can't switch BCAST mode on/off {ADVICE}").into());
            }
            (Mode::OptIn, Mode::OptOut) | (Mode::OptOut, Mode::OptIn) => {
                return Err(format!("ERR You can't switch OPTIN/OPTOUT mode {ADVICE}").into());
            }
            _ if known.len() + self.prefixes.len() > MOST_PREFIXES => {
                return Err(format!("ERR a client can track at most {MOST_PREFIXES} prefixes").into());
            }
            _ => {}
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            for (others, kind) in [(known, "an existing"), (&self.prefixes[index + 1..], "another provided")] {
                if let Some(other) = others.iter().find(|other| other.starts_with(prefix) || prefix.starts_with(other))
                {
                    let middle = format!("' overlaps with {kind} prefix '");
                    let rule = b"'. Prefixes for a single client must not overlap.";
                    return Err([b"ERR Prefix '", &prefix[..], middle.as_bytes(), other, rule].concat());
                }
            }
        }
        if self.mode == Mode::Broadcast && self.prefixes.is_empty() {
            self.prefixes.push(Vec::new());
        }
        self.prefixes.extend_from_slice(known);
        self.prefixes.sort();
        self.prefixes.dedup();
        Ok(())
    }

    /// For CLIENT TRACKINGINFO.
    pub(super) fn flags(&self, is_excepted: bool, is_target_gone: bool) -> Vec<&'static str> {
        let flags = [
            ("on", true),
            ("bcast", self.mode == Mode::Broadcast),
            ("optin", self.mode == Mode::OptIn),
            ("optout", self.mode == Mode::OptOut),
            (if self.mode == Mode::OptIn { "caching-yes" } else { "caching-no" }, is_excepted),
            ("noloop", self.no_loop),
            ("broken_redirect", is_target_gone),
        ];
        flags.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name).collect()
    }
}

impl Mode {
    pub(super) fn check_caching(self, request: &Request) -> Result<(), &'static str> {
        match (request.arg_is(2, "yes"), request.arg_is(2, "no"), self) {
            (true, _, Self::OptIn) | (_, true, Self::OptOut) => Ok(()),
            (true, ..) => Err("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."),
            (_, true, _) => Err("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."),
            _ => Err(SYNTAX),
        }
    }
}
