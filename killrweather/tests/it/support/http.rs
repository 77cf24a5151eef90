use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::TIMEOUT;

/// A client of one node.
#[derive(Clone)]
pub struct Http {
    pub url: String,
    pub client: reqwest::Client,
    pub token: Option<String>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Self {
        Self::try_to(request).await.expect("an answer")
    }

    pub async fn try_to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        Ok(Self {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await?,
        })
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// The JSON of a 200.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        self.json()
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, cause: &str) {
        assert_eq!(self.status, status, "{}", self.text);
        assert!(self.json()["error"].as_str().unwrap().contains(cause), "no {cause:?} in {}", self.text);
    }
}

impl Http {
    pub fn new(url: &str) -> Self {
        Self { url: url.to_owned(), client: Self::builder().tls_certs_only([]).build().unwrap(), token: None }
    }

    pub fn builder() -> reqwest::ClientBuilder {
        #[allow(deprecated, reason = "the provider that the program uses")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        reqwest::Client::builder().no_proxy().timeout(TIMEOUT)
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self { token: Some(token.to_owned()), ..self.clone() }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path}", self.url));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::to(self.request(Method::GET, path)).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        Reply::to(self.request(Method::DELETE, path)).await
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> Reply {
        Reply::to(self.request(Method::POST, path).body(body.to_string())).await
    }

    pub async fn put(&self, path: &str, body: impl ToString) -> Reply {
        Reply::to(self.request(Method::PUT, path).body(body.to_string())).await
    }

    /// Records one reading by the classic route.
    pub async fn record(&self, station: &str, data_type: &str, time: i64, value: f64) {
        let reading = json!({"eventTime": time, "dataType": data_type, "value": value});
        let reply = self.post(&format!("/weather/{station}"), reading).await;
        assert_eq!(reply.status, 202, "{}", reply.text);
    }

    /// Records values of one type by `/v1/readings`.
    pub async fn record_all(&self, station: &str, data_type: &str, readings: &[(impl serde::Serialize, f64)]) {
        let rows = readings.iter().map(|(time, value)| json!({"station": station, "time": time, data_type: value}));
        assert_eq!(self.post("/v1/readings", Value::from_iter(rows)).await.ok()["stored"], readings.len());
    }

    pub async fn classic(&self, station: &str, data_type: &str, function: &str) -> Value {
        self.get(&format!("/weather/{station}?type={data_type}&function={function}")).await.ok()
    }

    pub async fn buckets(&self, station: &str, query: &str) -> Vec<Value> {
        let summary = self.get(&format!("/v1/stations/{station}/summary?{query}")).await.ok();
        summary["buckets"].as_array().unwrap().clone()
    }

    /// All of a station's readings, page by page.
    pub async fn readings(&self, station: &str, query: &str) -> Vec<Value> {
        let (mut readings, mut after) = (Vec::new(), String::new());
        loop {
            let page = self.get(&format!("/v1/stations/{station}/readings?{query}{after}")).await.ok();
            readings.extend_from_slice(page["readings"].as_array().unwrap());
            let Some(next) = page["next"].as_str() else { return readings };
            after = format!("&after={next}");
        }
    }

    /// A metric without labels.
    pub async fn metric(&self, name: &str) -> f64 {
        let (text, prefix) = (self.get("/metrics").await.text, format!("killrweather_{name} "));
        text.lines()
            .find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
            .unwrap_or_else(|| panic!("no {name} in {text}"))
    }
}

pub async fn connect(node: &Http) -> TcpStream {
    TcpStream::connect(node.url.trim_start_matches("http://")).await.unwrap()
}

/// Sends bytes as they are, and returns all that comes back before the node closes the connection.
pub async fn raw(node: &Http, request: &[u8]) -> String {
    let (mut stream, mut reply) = (connect(node).await, Vec::new());
    stream.write_all(request).await.unwrap();
    let _ = tokio::time::timeout(TIMEOUT, stream.read_to_end(&mut reply)).await.expect("the connection to be closed");
    String::from_utf8_lossy(&reply).into_owned()
}
