//! Certificates made at test time.

use std::hash::{BuildHasher, RandomState};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose as Purpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose,
};

/// A new authority with a server and a client certificate that it signed, all as PEM.
#[derive(Clone, Debug)]
pub struct Certificates {
    /// The authority's certificate, for clients to trust.
    pub ca: String,
    /// The certificate that servers present, to clients and to each other.
    pub server_cert: String,
    /// The key of `server_cert`.
    pub server_key: String,
    /// A certificate for clients to present.
    pub client_cert: String,
    /// The key of `client_cert`.
    pub client_key: String,
    /// A second authority that servers trust, where their peers have their own.
    pub(crate) peer_ca: String,
}

impl Certificates {
    /// Certificates whose server is valid for `localhost`, `::1` and 127.0.0.1 to 127.0.0.16.
    pub fn loopback() -> Self {
        let addresses = (1..=16).map(|host| format!("127.0.0.{host}"));
        Self::for_names(addresses.chain(["localhost".into(), "::1".into()]))
    }

    /// Certificates whose server is valid for these host names and addresses alone.
    pub fn for_names(names: impl IntoIterator<Item: Into<String>>) -> Self {
        Self::generate(names.into_iter().map(Into::into).collect())
            .expect("cannot generate certificates")
    }

    fn generate(names: Vec<String>) -> Result<Self, rcgen::Error> {
        let mut authority = CertificateParams::default();
        // OpenSSL finds an issuer by name, so two authorities that it trusts must differ in that.
        let name = format!("testkit authority {:x}", RandomState::new().hash_one(()));
        authority.distinguished_name.push(DnType::CommonName, name);
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        let ca = authority.self_signed(&key)?.pem();
        let issuer = Issuer::new(authority, key);

        let issue = |subject: &str, names, purposes| {
            let mut params = CertificateParams::new(names)?;
            params.distinguished_name.push(DnType::CommonName, subject);
            params.extended_key_usages = purposes;
            let key = KeyPair::generate()?;
            Ok::<_, rcgen::Error>((params.signed_by(&key, &issuer)?.pem(), key.serialize_pem()))
        };
        let (server_cert, server_key) =
            issue("testkit server", names, vec![Purpose::ServerAuth, Purpose::ClientAuth])?;
        let (client_cert, client_key) = issue("testkit client", vec![], vec![Purpose::ClientAuth])?;
        Ok(Self { ca, server_cert, server_key, client_cert, client_key, peer_ca: String::new() })
    }
}
