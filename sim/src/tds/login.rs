//! The LOGIN7 message, [MS-TDS] 2.2.6.4.

use std::io;

use super::decode::{Reader, text};
use super::transport::DEFAULT_PACKET_SIZE;
use crate::api::Login;

pub const TDS_7_3: u32 = 0x730A_0003;
const TDS_7_4: u32 = 0x7400_0004;
const TDS_8: u32 = 0x0800_0000;

pub const FEDERATED_AUTHENTICATION: u8 = 2;
pub const UTF8_SUPPORT: u8 = 0x0A;
pub const NO_MORE_FEATURES: u8 = 0xFF;

const ODBC_DEFAULTS: u8 = 2;
const HAS_FEATURES: u8 = 0x10;
const SECURITY_TOKEN_LIBRARY: u8 = 1;

pub struct Login7 {
    pub login: Login,
    /// The version that both sides speak.
    pub version: u32,
    pub packet_size: usize,
    /// Without these, TEXTSIZE starts at 4096.
    pub odbc_defaults: bool,
    pub sspi: Vec<u8>,
    pub access_token: Option<String>,
    pub utf8: bool,
}

pub fn parse(body: &[u8]) -> io::Result<Login7> {
    let at = |offset: usize| Reader(body.get(offset..).unwrap_or_default());
    let field = |entry: usize, width: usize| {
        let mut entry = at(entry);
        at(entry.u16()?.into()).take(usize::from(entry.u16()?) * width)
    };
    let [_, flags2, _, flags3] = at(24).array()?;
    let password: Vec<u8> = field(44, 2)?.iter().map(|byte| (byte ^ 0xA5).rotate_left(4)).collect();
    let mut login = Login7 {
        login: Login {
            host: text(field(36, 2)?),
            user: text(field(40, 2)?),
            password: Some(text(&password)),
            application: text(field(48, 2)?),
            database: text(field(68, 2)?),
            encrypted: false,
        },
        version: match at(4).u32()? {
            TDS_8 => TDS_7_4,
            version => version.min(TDS_7_4),
        },
        packet_size: match at(8).u32()? {
            0 => DEFAULT_PACKET_SIZE,
            size => size.clamp(512, 32_767) as usize,
        },
        odbc_defaults: flags2 & ODBC_DEFAULTS != 0,
        sspi: field(78, 1)?.to_vec(),
        access_token: None,
        utf8: false,
    };
    if flags3 & HAS_FEATURES != 0 && !field(56, 1)?.is_empty() {
        let mut features = at(Reader(field(56, 1)?).u32()? as usize);
        while let Some(id) = Some(features.u8()?).filter(|id| *id != NO_MORE_FEATURES) {
            let len = features.u32()? as usize;
            let mut data = Reader(features.take(len)?);
            login.utf8 |= id == UTF8_SUPPORT;
            if id == FEDERATED_AUTHENTICATION && data.u8()? >> 1 == SECURITY_TOKEN_LIBRARY {
                let len = data.u32()? as usize;
                login.access_token = Some(text(data.take(len)?));
            }
        }
    }
    Ok(login)
}
