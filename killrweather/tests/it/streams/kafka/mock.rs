//! A broker with one partition, which holds the batches that Apache's client wrote for `tests/golden/kafka`.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{Buf, BufMut};
use ring::{digest, hmac, pbkdf2};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;

use super::TOPIC;

pub const USER: &str = "reader";
pub const PASSWORD: &str = "pass word, =";
/// The offset after the last batch.
pub const END: i64 = 33;

const REPLY: &[u8] = include_bytes!("../../../golden/kafka/fetch-reply.bin");
/// Where, in that reply, the list of aborted transactions begins, and where the batches do.
const ABORTED_AT: usize = 62;
const BATCHES_AT: usize = 102;

/// What a fetch brings.
#[derive(Clone, Copy, Default)]
pub enum Serving {
    /// As if each batch were a segment of its own.
    #[default]
    OneBatch,
    /// As if no other had been produced yet.
    OnlyTheFirstBatch,
    AllBatches,
}

#[derive(Default)]
pub struct Mock {
    pub address: String,
    /// The offset that was last asked for.
    pub fetched: AtomicI64,
    pub serving: parking_lot::Mutex<Serving>,
    mechanism: Option<&'static str>,
    tls: Option<Arc<rustls::ServerConfig>>,
}

impl Mock {
    /// With `certificates`, a folder from `write_certificates`, it speaks TLS and wants the client's certificate.
    pub fn start(mechanism: Option<&'static str>, certificates: Option<&Path>) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let mock = Arc::new(Self { address, mechanism, tls: certificates.map(tls), ..Self::default() });
        let shared = mock.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let mock = shared.clone();
                std::thread::spawn(move || mock.accept(stream));
            }
        });
        mock
    }

    fn accept(&self, stream: TcpStream) -> io::Result<()> {
        match self.tls.clone() {
            Some(tls) => self.serve(rustls::StreamOwned::new(rustls::ServerConnection::new(tls).unwrap(), stream)),
            None => self.serve(stream),
        }
    }

    fn serve(&self, mut stream: impl Read + Write) -> io::Result<()> {
        let (mut is_known, mut scram_so_far) = (self.mechanism.is_none(), String::new());
        loop {
            let mut length = [0; 4];
            stream.read_exact(&mut length)?;
            let Ok(length) = u16::try_from(u32::from_be_bytes(length)) else { return Ok(()) };
            let mut request = vec![0; length.into()];
            stream.read_exact(&mut request)?;
            let mut request = &request[..];
            let (key, _version, correlation) = (request.get_i16(), request.get_i16(), request.get_i32());
            let (_client, mut reply) = (get_string(&mut request), correlation.to_be_bytes().to_vec());
            match key {
                18 => [0, 0, 3, 1, 4, 17, 2, 1, 10, 3, 0, 13].into_iter().for_each(|number| reply.put_i16(number)),
                17 => {
                    reply.put_i16(if Some(get_string(&mut request)) == self.mechanism { 0 } else { 33 });
                    reply.put_i32(1);
                    put_string(&mut reply, self.mechanism.unwrap());
                }
                36 => {
                    let challenge = self.log_in(str::from_utf8(&request[4..]).unwrap(), &mut scram_so_far);
                    is_known = challenge.as_ref().is_some_and(|challenge| !challenge.starts_with("r="));
                    reply.put_i16(if challenge.is_some() { 0 } else { 58 });
                    put_string(&mut reply, if challenge.is_some() { "" } else { "Authentication failed" });
                    put_bytes(&mut reply, challenge.unwrap_or_default().as_bytes());
                }
                _ if !is_known => return Ok(()),
                3 => self.metadata(&mut reply),
                2 => {
                    reply.put_i32(0);
                    put_partition(&mut reply);
                    reply.put_bytes(0, 8 + 8);
                }
                1 => self.fetch(request, &mut reply),
                other => panic!("request {other}"),
            }
            let mut framed = Vec::new();
            put_bytes(&mut framed, &reply);
            stream.write_all(&framed)?;
        }
    }

    fn metadata(&self, reply: &mut Vec<u8>) {
        let (host, port) = self.address.split_once(':').unwrap();
        [0, 1, 7].into_iter().for_each(|number| reply.put_i32(number)); // no throttling; one broker, number 7
        put_string(reply, host);
        [port.parse().unwrap(), -1, 7, 1].into_iter().for_each(|number| reply.put_i32(number)); // one topic
        reply.put_i16(0);
        put_string(reply, TOPIC);
        reply.put_i8(0);
        reply.put_i32(1);
        reply.put_i16(0);
        [0, 7, 0, 0].into_iter().for_each(|number| reply.put_i32(number)); // partition 0, led by broker 7
    }

    fn fetch(&self, mut request: &[u8], reply: &mut Vec<u8>) {
        assert_eq!(request[16], 1, "only committed messages are asked for");
        request.advance(29);
        assert_eq!(get_string(&mut request), TOPIC);
        let offset = (&request[12..]).get_i64();
        self.fetched.store(offset, Ordering::Relaxed);
        reply.put_slice(&REPLY[4..ABORTED_AT]);
        let aborted: Vec<_> = [(1, 13, 16), (2, 31, 32)].into_iter().filter(|(.., marker)| offset <= *marker).collect();
        reply.put_i32(aborted.len() as i32);
        aborted.into_iter().flat_map(|(producer, first, _)| [producer, first]).for_each(|number| reply.put_i64(number));
        let mut rest = &REPLY[BATCHES_AT..];
        let batches = std::iter::from_fn(|| {
            let length = 12 + rest.get(8..)?.get_u32() as usize;
            rest.split_off(..length)
        });
        let reaches_offset = |batch: &&[u8]| (&batch[..]).get_i64() + i64::from((&batch[23..]).get_i32()) >= offset;
        let (produced, sent) = match *self.serving.lock() {
            Serving::OneBatch => (usize::MAX, 1),
            Serving::OnlyTheFirstBatch => (1, 1),
            Serving::AllBatches => (usize::MAX, usize::MAX),
        };
        put_bytes(reply, &batches.take(produced).filter(reaches_offset).take(sent).collect::<Vec<_>>().concat());
    }

    /// The next challenge, or None for a wrong login. SCRAM is as in RFC 5802.
    fn log_in(&self, message: &str, so_far: &mut String) -> Option<String> {
        let (derivation, signing) = match self.mechanism? {
            "PLAIN" => return (message == format!("\0{USER}\0{PASSWORD}")).then(String::new),
            "SCRAM-SHA-256" => (pbkdf2::PBKDF2_HMAC_SHA256, hmac::HMAC_SHA256),
            _ => (pbkdf2::PBKDF2_HMAC_SHA512, hmac::HMAC_SHA512),
        };
        if let Some(nonce) = message.strip_prefix(&format!("n,,n={USER},r=")) {
            let challenge = format!("r={nonce}more,s={},i=4096", BASE64_STANDARD.encode("salt"));
            *so_far = format!("{},{challenge}", &message[3..]);
            return Some(challenge);
        }
        let sign =
            |key: &[u8], text: &str| hmac::sign(&hmac::Key::new(signing, key), text.as_bytes()).as_ref().to_vec();
        let (without_proof, proof) = message.split_once(",p=")?;
        let mut salted = vec![0; signing.digest_algorithm().output_len()];
        pbkdf2::derive(derivation, 4096.try_into().unwrap(), b"salt", PASSWORD.as_bytes(), &mut salted);
        let (client_key, whole) = (sign(&salted, "Client Key"), format!("{so_far},{without_proof}"));
        let signature = sign(digest::digest(signing.digest_algorithm(), &client_key).as_ref(), &whole);
        let expected: Vec<u8> = client_key.iter().zip(signature).map(|(key, signature)| key ^ signature).collect();
        let verifier = BASE64_STANDARD.encode(sign(&sign(&salted, "Server Key"), &whole));
        (proof == BASE64_STANDARD.encode(expected)).then(|| format!("v={verifier}"))
    }
}

fn tls(folder: &Path) -> Arc<rustls::ServerConfig> {
    #[allow(deprecated, reason = "it is the provider that the program uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let certificate = |file| CertificateDer::from_pem_file(folder.join(file)).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate("ca.pem")).unwrap();
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let config = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let key = PrivateKeyDer::from_pem_file(folder.join("server.key")).unwrap();
    config.with_client_cert_verifier(verifier).with_single_cert(vec![certificate("server.pem")], key).unwrap().into()
}

fn get_string<'a>(bytes: &mut &'a [u8]) -> &'a str {
    let length = usize::from(bytes.get_u16());
    str::from_utf8(bytes.split_off(..length).unwrap()).unwrap()
}

fn put_string(reply: &mut Vec<u8>, text: &str) {
    reply.put_u16(text.len() as u16);
    reply.put_slice(text.as_bytes());
}

fn put_bytes(reply: &mut Vec<u8>, bytes: &[u8]) {
    reply.put_u32(bytes.len() as u32);
    reply.put_slice(bytes);
}

/// One topic, and its partition 0 with no error.
fn put_partition(reply: &mut Vec<u8>) {
    reply.put_i32(1);
    put_string(reply, TOPIC);
    reply.put_i32(1);
    reply.put_bytes(0, 4 + 2);
}
